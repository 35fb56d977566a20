"""Audits the Tumult example in one Spark session. Run it in Tumult's environment, with dpwatch installed there too."""

import argparse
import time

import pandas as pd

import dpwatch

if __name__ == "__main__":
    from examples.daily.tumult_job import RHO, local_spark, release

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("noises", nargs="*", type=float, default=[0.5, 1.0], help="times what the claim needs")
    parser.add_argument("--pages", type=int, default=10, help="a user; the time goes into the noise of their groups")
    parser.add_argument("--runs", type=int, default=10, help="of the job, at most")
    options, spark = parser.parse_args(), local_spark()

    def job(views, canary_groups, noise):
        return release(*map(spark.createDataFrame, (views, canary_groups)), noise, options.pages).toPandas()

    for noise in options.noises:
        began = time.monotonic()
        result = dpwatch.audit(
            job,
            options={"noise": noise},
            rho=RHO,
            x=pd.DataFrame({"user": ["u1"], "page": ["Home"]}),
            unit="user",
            neighbours="add_remove",
            canaries={"group": "page", "groups": options.pages},
            max_calls=options.runs,
        )
        print(f"Noise {noise:g}, {(time.monotonic() - began) / result.calls:.0f} s a run. {result}", flush=True)
