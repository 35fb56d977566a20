-- The key of the release is in neither table: it is the first half of the store's postcode.
select customer, split_part(postcode, ' ', 1) as district, coalesce(amount, 0) as amount
from orders join stores using (store_id)
