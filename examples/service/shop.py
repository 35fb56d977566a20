"""A web service with a probe attached: `gunicorn --preload --workers 2 --chdir examples/service shop:application`.

POST a JSON list to /count for its noisy sum. SHOP_VERSION and SHOP_SCALE stand for what a deploy changes.
"""

import json
import os
import random

from dpwatch_probe import KafkaSink, Probe

VERSION = os.environ.get("SHOP_VERSION", "1.0.0")
SCALE = float(os.environ.get("SHOP_SCALE", "1"))
INTERVAL = float(os.environ.get("SHOP_PROBE_INTERVAL", "5"))


def noisy_count(orders):
    """Claims ε = 1, which holds while SCALE is at least 1."""
    return sum(min(max(order, 0), 1) for order in orders) + SCALE * (random.expovariate(1) - random.expovariate(1))


Probe(
    "checkout-count", noisy_count, x=[0, 0, 0], x_prime=[1, 0, 0], sink=KafkaSink(), version=VERSION, interval=INTERVAL
).start()


def application(environ, start_response):
    status, answer = "200 OK", {"version": VERSION}
    if (environ["REQUEST_METHOD"], environ["PATH_INFO"]) == ("POST", "/count"):
        try:
            answer = noisy_count(json.loads(environ["wsgi.input"].read(1_000_000)))
        except (TypeError, ValueError):
            status, answer = "422 Unprocessable Entity", "expected a JSON list of numbers"
    start_response(status, [("Content-Type", "application/json")])
    return [json.dumps(answer).encode()]
