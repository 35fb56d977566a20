"""Daily page views through Tumult Analytics on local Spark: ten pages a user, at ρ = 0.015.

Tumult needs Java 17 and an environment of its own. The job does not import dpwatch. In this folder:

    python -m venv tumult && tumult/bin/pip install tmlt.analytics
    dpwatch audit tumult.toml
"""

import argparse
import os
import sys

from pyspark.sql import SparkSession
from tmlt import analytics as tmlt

PAGES = ["Home", "Search", "Weather"]
RHO = 0.015


def local_spark():
    os.environ["PYSPARK_PYTHON"] = sys.executable
    return (
        SparkSession.builder.master("local[2]")
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.driver.bindAddress", "127.0.0.1")
        .config("spark.sql.shuffle.partitions", 2)
        .config("spark.ui.enabled", False)
        .getOrCreate()
    )


def release(views, pages, noise=1.0, max_pages=10):
    session = tmlt.Session.from_dataframe(
        tmlt.RhoZCDPBudget(RHO / noise**2), "views", views, tmlt.AddRowsWithID("user")
    )
    query = (
        tmlt.QueryBuilder("views")
        .enforce(tmlt.MaxGroupsPerID("page", max_pages))
        .enforce(tmlt.MaxRowsPerGroupPerID("page", 1))
        .groupby(tmlt.KeySet.from_dataframe(pages))
        .count(name="views")
    )
    return session.evaluate(query, session.remaining_privacy_budget)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("views", help="Parquet, with the canaries' rows")
    parser.add_argument("more_pages", help="Parquet: the canaries' groups")
    parser.add_argument("out", help="a folder of Parquet files")
    parser.add_argument("--noise", type=float, default=1.0, help="0.5 is a bug for the canaries to find")
    arguments, spark = parser.parse_args(), local_spark()
    pages = spark.createDataFrame([[page] for page in PAGES], ["page"]).union(spark.read.parquet(arguments.more_pages))
    release(spark.read.parquet(arguments.views), pages, arguments.noise).write.parquet(arguments.out)
