"""Daily page views through Tumult Analytics on local Spark: ten pages a user, at ρ = 0.015.

Tumult needs Java 17 and an environment of its own. The job does not import dpwatch. In this folder:

    python -m venv tumult && tumult/bin/pip install tmlt.analytics
    dpwatch audit tumult.toml --monitor tumult-views
"""

import argparse
import os
import sys

from pyspark.sql import SparkSession
from tmlt.analytics import (
    AddRowsWithID,
    KeySet,
    MaxGroupsPerID,
    MaxRowsPerGroupPerID,
    QueryBuilder,
    RhoZCDPBudget,
    Session,
)

PAGES = ["Home", "Search", "Weather"]
RHO, MAX_PAGES = 0.015, 10

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("views", help="Parquet, with the canaries' rows")
parser.add_argument("more_pages", help="Parquet: the canaries' groups")
parser.add_argument("out", help="a folder of Parquet files")
parser.add_argument("--noise", type=float, default=1.0, help="0.5 is a bug for the canaries to find")
arguments = parser.parse_args()

os.environ["PYSPARK_PYTHON"] = sys.executable
spark = (
    SparkSession.builder.master("local[2]")
    .config("spark.driver.host", "127.0.0.1")
    .config("spark.driver.bindAddress", "127.0.0.1")
    .config("spark.sql.shuffle.partitions", 4)
    .config("spark.ui.enabled", False)
    .getOrCreate()
)
budget = RhoZCDPBudget(RHO / arguments.noise**2)
session = Session.from_dataframe(budget, "views", spark.read.parquet(arguments.views), AddRowsWithID("user"))
pages = spark.createDataFrame([[page] for page in PAGES], ["page"]).union(spark.read.parquet(arguments.more_pages))
query = (
    QueryBuilder("views")
    .enforce(MaxGroupsPerID("page", MAX_PAGES))
    .enforce(MaxRowsPerGroupPerID("page", 1))
    .groupby(KeySet.from_dataframe(pages))
    .count(name="views")
)
session.evaluate(query, budget).write.parquet(arguments.out)
