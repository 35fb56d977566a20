-- Each customer's largest order, clipped to 100.
select district, least(greatest(amount, 0), getvariable('max_amount')) as amount
from stg_orders
qualify row_number() over (partition by customer order by amount desc, district) <= getvariable('max_orders')
