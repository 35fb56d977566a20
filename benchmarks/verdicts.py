"""Whether what a conviction shows is true: the event on fresh calls, its quoted rates, and the likely cause."""

import argparse
import re
import tomllib

import msgspec
import numpy as np

import dpwatch
from dpwatch.claims import stated
from dpwatch.monitoring.monitor import Monitor
from dpwatch.outputs.events import Event
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch.rules import Rules
from dpwatch_probe.sending.batch import Batch

CLAIMS = {
    "epsilon": {"epsilon": 1},
    "delta": {"epsilon": 1, "delta": 0.05},
    "curve": {"curve": [[0.5, 0.24], [1, 0.13], [2, 0.021]]},
    "mu": {"mu": 1},
    "rho": {"rho": 0.5},
    "rdp": {"rdp": [[2, 1], [8, 4]]},
}
FACTORS = (1.2, 1.4, 2, 4)  # by which the noise is too small; the runs take turns
FRESH = 100_000


def audited(keys, mechanism):
    return str(dpwatch.audit(mechanism, x=0, x_prime=1, vectorised=True, seed=0, **keys))


def monitored(keys, mechanism):
    monitor = Monitor("m", Rules(claim=stated(keys), discover=True))
    while not monitor.state.alarm:
        x, x_prime = (mechanism(side, monitor.rules.samples).tolist() for side in (0, 1))
        sent = {"format": 1, "monitor": "m", "version": "1", "producer": "p", "seq": monitor.state.windows, "time": 0.0}
        monitor.observe(Batch(**sent, x=x, x_prime=x_prime))
    return "\n".join(monitor.state.alarm.explanation())


def checked(keys, convict, run):
    """For each thing that one conviction says, whether it is true."""
    claim, rng, factor = stated(keys), np.random.default_rng([0, run]), FACTORS[run % len(FACTORS)]
    scale = 1 / (factor * claim.largest_shift(claim.usual_noise))

    def mechanism(x, n):
        return x + scale * claim.usual_noise.draw(rng, n)

    text, said = convict(keys, mechanism), {}
    if pasted := re.search("events = .*", text):
        table = Table(Outputs(*(mechanism(side, FRESH).tolist() for side in (0, 1))))
        rates = table.count(msgspec.convert(tomllib.loads(pasted[0])["events"][0], Event).hits(table)) / FRESH
        ends = np.array(re.findall(r"([\d.e-]+)% to ([\d.e-]+)%", text), float) / 100
        said["event"] = rates.max() > claim.allowed(rates.min())
        said["rates"] = bool(((ends[:, 0] <= rates) & (rates <= ends[:, 1])).all())
    elif "No single event" in text:
        order = re.search(r"divergence of order ([\d.]+)", text)
        truth = claim.usual_noise(1 / scale).renyi(float(order[1]) if order else 1.0)
        said["no event"] = truth > float(re.search(r"divergence.* allows at most (\S+)\.", text)[1])
        if figure := re.search(r"about (\S+), give or take (\S+);", text):
            said["divergence"] = abs(float(figure[1]) - truth) <= float(figure[2])
    else:
        said["event"] = False
    if "Likely cause" in text:
        between = re.search(r"too little noise.*between (\S+) and (\S+)\)", text)
        said["factor"] = bool(between) and float(between[1]) <= factor <= float(between[2])
    return said


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("claims", nargs="*", default=list(CLAIMS))
    parser.add_argument("--runs", type=int, default=200)
    arguments = parser.parse_args()
    for name in arguments.claims:
        for convict in (audited, monitored):
            runs = [checked(CLAIMS[name], convict, run) for run in range(arguments.runs)]
            things = ("event", "no event", "rates", "divergence", "factor")
            truths = {thing: [said[thing] for said in runs if thing in said] for thing in things}
            shown = (f"{thing} {sum(true)}/{len(true)}" for thing, true in truths.items() if true)
            print(f"{name:8}{convict.__name__:10} true of those shown: {', '.join(shown)}", flush=True)
