"""Builds the models in a scratch DuckDB, as `dbt build` would, and exports the last. ρ = 0.25 for each customer.

    python build.py orders.csv release.csv

Each of `--noise 0.25`, `--max-orders 1000` and `--max-amount 1e9` is a fault.
DuckDB's random() is not a secure generator: for a real release, draw the noise with a DP library.
"""

import argparse
from pathlib import Path

import duckdb

PROJECT = Path(__file__).parent
MODELS = ["stg_orders", "int_bounded_orders", "sales_by_district"]
VARIABLES = {"noise": 1, "max_orders": 1, "max_amount": 100}


def build(orders, out, **variables):
    with duckdb.connect() as db:
        for name, value in (VARIABLES | variables).items():
            db.execute(f"set variable {name} = {float(value)}")
        db.execute("create macro gaussian(sigma) as sigma * sqrt(-2 * ln(1 - random())) * cos(2 * pi() * random())")
        db.read_csv(str(orders)).create("orders")
        db.read_csv(str(PROJECT / "seeds/stores.csv")).create("stores")
        for model in MODELS:
            db.sql((PROJECT / f"models/{model}.sql").read_text()).create(model)
        db.table(MODELS[-1]).write_csv(str(out))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("orders")
    parser.add_argument("out")
    for name, default in VARIABLES.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=float, default=default)
    build(**vars(parser.parse_args()))
