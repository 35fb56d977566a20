-- Every district is listed, with or without orders. Each column has half of ρ = 0.25, so σ is twice its sensitivity.
select
    district,
    round(count(amount) + gaussian(2 * getvariable('noise'))) as customers,
    round(coalesce(sum(amount), 0) + gaussian(200 * getvariable('noise'))) as sales
from (select distinct split_part(postcode, ' ', 1) as district from stores)
left join int_bounded_orders using (district)
group by district
order by district
