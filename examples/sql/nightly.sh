#!/bin/sh
# One rehearsal, for cron. In Airflow, each of the last three lines is a BashOperator.
set -e
cd "$(dirname "$0")"
dpwatch plant monitors.toml --out rehearsal.csv --key sales.key
python build.py rehearsal.csv rehearsed.csv "$@"
dpwatch score monitors.toml rehearsed.csv --key sales.key --version "$(cat build.py models/* | cksum) $*"
