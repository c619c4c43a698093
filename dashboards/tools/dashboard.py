"""Builds the dashboard's JSON from `panels` with Grafana's Foundation SDK. Run it to write it."""

from itertools import count
from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models import dashboard as model

from panels import SECTIONS, Graph, Stat

ROOT = Path(__file__).resolve().parent.parent
JSON_PATH = ROOT / "grafana" / "zshard.json"
GRID_WIDTH = 24
DATASOURCE = model.DataSourceRef(type_val="prometheus", uid="${datasource}")


def target(query: str, index: int) -> prometheus.Dataquery:
    expression = query.replace("SELECTED", 'instance="$instance"')
    return prometheus.Dataquery().expr(expression).ref_id(chr(ord("A") + index))


def stat_panel(spec: Stat) -> stat.Panel:
    steps = [model.Threshold(color="text")]
    if spec.red_from is not None:
        steps.append(model.Threshold(spec.red_from, "red"))
    states = {
        str(value): model.ValueMappingResult(text, colour)
        for value, (text, colour) in spec.states.items()
    }
    return (
        stat.Panel()
        .height(4)
        .with_target(target(spec.query, 0).instant())
        .graph_mode(styles.BigValueGraphMode.NONE)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .thresholds(dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps))
        .mappings([model.ValueMap(states)] if states else [])
    )


def graph_panel(spec: Graph) -> timeseries.Panel:
    panel = (
        timeseries.Panel()
        .height(8)
        .min(0)
        .fill_opacity(10)
        .legend(common.VizLegendOptions().show_legend(True))
        .tooltip(
            common.VizTooltipOptions()
            .mode(styles.TooltipDisplayMode.MULTI)
            .sort(styles.SortOrder.DESCENDING)
        )
    )
    for index, (legend, query) in enumerate(spec.queries.items()):
        panel.with_target(target(query, index).range().legend_format(legend))
    return panel


def build() -> model.Dashboard:
    board = (
        dashboard.Dashboard("zshard")
        .uid("zshard")
        .description("Health, latency, shard balance and durability of one zshard server.")
        .tags(["zshard"])
        .time("now-1h", "now")
        .refresh("30s")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .with_variable(
            dashboard.DatasourceVariable("datasource")
            .id("datasource")
            .label("Data source")
            .type("prometheus")
        )
        .with_variable(
            dashboard.QueryVariable("instance")
            .id("instance")
            .label("Instance")
            .datasource(DATASOURCE)
            .query("label_values(zshard_build_info, instance)")
            .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
            .sort(model.VariableSort.ALPHABETICAL_ASC)
        )
    )
    ids = count(1)
    for title, graphs_abreast, specs in SECTIONS:
        board.with_row(dashboard.Row(title).id(next(ids)))
        stats_abreast = sum(isinstance(spec, Stat) for spec in specs)
        for spec in specs:
            panel = (
                stat_panel(spec).span(GRID_WIDTH // stats_abreast)
                if isinstance(spec, Stat)
                else graph_panel(spec).span(GRID_WIDTH // graphs_abreast)
            )
            panel.id(next(ids)).title(spec.title).description(spec.description)
            board.with_panel(panel.unit(spec.unit).datasource(DATASOURCE))
    return board.build()


def encode(board: model.Dashboard) -> str:
    return JSONEncoder(sort_keys=True, indent=2).encode(board) + "\n"


if __name__ == "__main__":
    JSON_PATH.write_text(encode(build()))
