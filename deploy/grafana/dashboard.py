"""The source of dashboard.json. `make generate` writes it."""

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models import dashboard as models
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

SOURCE = models.DataSourceRef(type_val="prometheus", uid="${datasource}")
# Grafana does not escape a name such as output["counts"] for PromQL, and between backticks nothing needs it.
ONE = "{monitor=`${monitor:raw}`}"
EVENT = "{" + ", ".join(f"{name}=`${{{name}:raw}}`" for name in ("monitor", "event", "pair", "direction")) + "}"
# The rules remember a monitor, and its alarm, while no consumer exports it.
MISSING = "(job_monitor:dpwatch_exported:timestamp unless on (job, namespace, monitor) dpwatch_alarm) > bool 0"
ALARMS = "job_monitor:dpwatch_alarm_info:held or dpwatch_alarm_info"
ALARMED = f"max by (monitor) ({ALARMS} or dpwatch_alarm)"
BLIND = (
    "max by (monitor) (("
    "(time() - dpwatch_last_window_timestamp_seconds > bool 3 * dpwatch_interval_seconds + 15)"
    " + (dpwatch_blind or dpwatch_error_ratio > bool 0.99)"
    f" + (dpwatch_windows_without_hit >= bool 10) > bool 0) or {MISSING})"
)
DASHED = ("custom.lineStyle", {"fill": "dash", "dash": [8, 6]})


def panel(kind, title, description, queries, width, height, *, instant=False):
    built = kind.Panel().title(title).description(description).datasource(SOURCE).span(width).height(height)
    for letter, (legend, expression) in zip("ABCDEFGH", queries.items(), strict=False):
        query = prometheus.Dataquery().ref_id(letter).expr(expression).legend_format(legend)
        query = query.instant() if instant else query.range()
        built.with_target(query.format(PromQueryFormat.TABLE) if kind is table else query)
    return built


def properties(*pairs):
    return [models.DynamicConfigValue(id_val=name, value=value) for name, value in pairs]


def colour(name):
    return "color", {"mode": "fixed", "fixedColor": name}


def number(title, description, expression, alarming=None):
    steps = [models.Threshold(color="text")] + ([models.Threshold(value=1, color=alarming)] if alarming else [])
    return (
        panel(stat, title, description, {title: expression}, 4, 4, instant=True)
        .thresholds(dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE).steps(steps))
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .decimals(0)
    )


def chart(title, description, queries, limit=None, width=12):
    legend = common.VizLegendOptions().show_legend(True).display_mode(styles.LegendDisplayMode.LIST)
    built = panel(timeseries, title, description, queries, width, 8).legend(legend).line_width(2)
    return built.override_by_name(limit, properties(colour("red"), DASHED)) if limit else built


def listing(title, description, queries, height):
    """A row for each label set, and a column for each query that has a name."""
    values = [f"Value #{letter}" for letter in "ABCDEFGH"] if len(queries) > 1 else ["Value"]
    options = {
        "excludeByName": {"Time": True, "Value": len(queries) == 1},
        "renameByName": dict(zip(values, queries, strict=False)),
        "indexByName": {"monitor": 0},
    }
    link = {"title": "Show this monitor", "url": "/d/dpwatch?var-monitor=${__value.text:percentencode}"}
    return (
        panel(table, title, description, queries, 24, height, instant=True)
        .with_transformation(models.DataTransformerConfig(id_val="merge", options={}))
        .with_transformation(models.DataTransformerConfig(id_val="organize", options=options))
        .override_by_name("monitor", properties(("links", [link])))
    )


def fleet():
    yield number("Monitors", "Exported by any consumer.", "count(max by (monitor) (dpwatch_alarm))")
    yield number("Violations", "Latched until resolved.", f"sum({ALARMED})", "red")
    yield number("Cannot see", "No consumer, no fresh data, or outputs that test nothing.", f"sum({BLIND})", "orange")
    rejected = "sum(increase(dpwatch_rejected_batches_total[1h]))"
    yield number("Rejected, last hour", "Batches that counted for no monitor.", rejected, "orange")
    waiting = "sum(max by (job, namespace, partition) (dpwatch_consumer_lag_messages))"
    yield number("Waiting", "Batches on Kafka.", waiting)
    steps = [models.Threshold(color="red"), models.Threshold(value=1, color="text")]
    yield number("Consumers", "Processes that are taking batches.", "sum(dpwatch_ready) or vector(0)").thresholds(
        dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE).steps(steps)
    )
    alarms = f"max by (monitor, version, pair, event, claim, epsilon, delta) ({ALARMS})"
    yield listing("Violations", "What each latched alarm accuses.", {"alarm": alarms}, 5).no_value(
        "None on record. This says nothing of monitors that cannot see, or have no consumer."
    )
    states = {"0": ("no violation found", "text"), "1": ("cannot see", "orange"), "2": ("VIOLATION", "red")}
    mapping = {"type": "value", "options": {key: {"text": text, "color": c} for key, (text, c) in states.items()}}
    in_words = "* on (monitor) group_left (claim) topk by (monitor) (1, dpwatch_claim_info)"
    columns = {
        "state": f"2 * ({ALARMED} > 0) or {BLIND}",
        "evidence": "max by (monitor) (dpwatch_evidence_ratio)",
        "claimed": f"max by (monitor, claim) (dpwatch_claimed {in_words})",
        "spends at least": "max by (monitor) (dpwatch_lower_bound)",
        "float leak": "max by (monitor) (dpwatch_float_leak)",
        "last window": "1000 * max by (monitor) (dpwatch_last_window_timestamp_seconds > 0)",
    }
    yield (
        listing("Monitors", "Finding no violation does not show that a mechanism is private.", columns, 8)
        .override_by_name("state", properties(("mappings", [mapping]), ("custom.cellOptions", {"type": "color-text"})))
        .override_by_name("evidence", properties(("unit", "percentunit"), ("decimals", 0)))
        .override_by_name("last window", properties(("unit", "dateTimeFromNow")))
        .sort_by([common.TableSortByFieldState().display_name("state").desc(True)])
    )


def one_monitor():
    evidence = {"evidence": f"max(dpwatch_evidence_ratio{ONE})", "threshold": "vector(1)"}
    text = "The alarm latches at 100%. A sound mechanism wanders below it; a broken one climbs steadily."
    yield chart("Evidence against the claim", text, evidence, "threshold").unit("percentunit").min(0)
    unit = f"max by (unit) (dpwatch_claim_info{ONE})"
    bound = {
        "{{unit}} is at least": f"max(dpwatch_lower_bound{ONE}) * on () group_right () {unit}",
        "claimed": f"max(dpwatch_claimed{ONE})",
    }
    text = "A lower confidence bound since the last resolve, in the claim's own unit."
    yield chart("Privacy loss", text, bound, "claimed").min(0)
    p, sigma = f"max(dpwatch_p_hat{EVENT})", f"max(dpwatch_sigma_hat{EVENT})"
    band = {"p̂": p, "p̂ + 2σ̂": f"{p} + 2 * {sigma}", "p̂ − 2σ̂": f"{p} - 2 * {sigma}", "claim": f"0 * {p}"}
    edge = colour("blue"), ("custom.lineWidth", 0)
    yield (
        chart(
            "p̂ and its σ̂ band: $event", "How far a declared event exceeds the claim. Above 0 is a leak.", band, "claim"
        )
        .no_value("No declared events")
        .override_by_name("p̂", properties(colour("blue")))
        .override_by_name("p̂ − 2σ̂", properties(*edge))
        .override_by_name("p̂ + 2σ̂", properties(*edge, ("custom.fillBelowTo", "p̂ − 2σ̂"), ("custom.fillOpacity", 15)))
    )
    paper = {"D̂": f"max(dpwatch_statistic{EVENT})", "q": f"max(dpwatch_threshold{EVENT})"}
    text = 'Raises the alarm only with detector = "retidp".'
    yield chart("The paper's statistic: $event", text, paper, "q").no_value("No declared events").min(0)
    flow = {
        name: f"60 * sum(rate(dpwatch_{metric}_total{ONE}[$__rate_interval]))"
        for name, metric in (("windows", "windows"), ("dropped batches", "dropped_batches"))
    }
    yield chart("Data a minute", "With no windows the monitor is blind.", flow).min(0)
    errors = {"calls that raised": f"max(dpwatch_error_ratio{ONE})"}
    yield chart("Exceptions", "An exception is an output too.", errors).unit("percentunit").min(0).max(1)


def variable(name, series):
    return (
        dashboard.QueryVariable(name)
        .datasource(SOURCE)
        .query(f"label_values({series}, {name})")
        .refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(models.VariableSort.ALPHABETICAL_ASC)
    )


def annotation(name, shade, expression, title):
    built = dashboard.AnnotationQuery().name(name).datasource(SOURCE).enable(True).icon_color(shade).expr(expression)
    return built.title_format(title).step("15s")


def build():
    board = dashboard.Dashboard("dpwatch").uid("dpwatch").tags(["privacy"]).refresh("30s").time("now-1h", "now")
    board.tooltip(models.DashboardCursorSync.CROSSHAIR)
    board.with_variable(dashboard.DatasourceVariable("datasource").type("prometheus"))
    board.with_variable(variable("monitor", "dpwatch_alarm"))
    for name in ("event", "pair", "direction"):
        board.with_variable(variable(name, f"dpwatch_p_hat{ONE}"))
    versions = f"dpwatch_version_info{ONE}"
    new = f"max by (version) ({versions}) unless max by (version) (last_over_time({versions}[10m] offset 30s))"
    board.annotation(annotation("Deploys", "blue", new, "Deploy of {{version}}"))
    alarms = f"max by (version, event) (dpwatch_alarm_info{ONE})"
    board.annotation(annotation("Alarms", "red", alarms, "Violation by {{version}}: {{event}}"))
    for title, panels in (("Fleet", fleet()), ("Monitor $monitor", one_monitor())):
        board.with_row(dashboard.Row(title))
        for each in panels:
            board.with_panel(each)
    built = board.build()
    for identity, each in enumerate(built.panels, 1):
        each.id_val = identity
    return JSONEncoder(sort_keys=True, indent=1, ensure_ascii=False).encode(built) + "\n"
