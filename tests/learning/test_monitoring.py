"""What a user learns of a run while it goes on: TensorBoard's charts, and the warning of a misfit."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from torch.distributions import Normal

from tests.learning.support import Level, scalars, series
from torchtt_ssm import StateSpaceModel, as_panel
from torchtt_ssm.cli.checkups import Regimes
from torchtt_ssm.runs.scalars import MOST_CHARTS

pytestmark = pytest.mark.usefixtures("no_plots")


def events(folder):
    return EventAccumulator(str(folder / "tensorboard")).Reload()


def charts(folder):
    layout = Layout.FromString(events(folder).Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0])
    return {group.title: list(group.chart) for group in layout.category}


def assert_logged(logged, tag, column):
    """The tag has the values of a table's column that are not missing, at their steps."""
    np.testing.assert_allclose(logged[tag], [(t, x) for t, x in enumerate(column, 1) if not np.isnan(x)], rtol=1e-6)


def test_a_stream_logs_its_observations_states_and_checks(make, tmp_path):
    learner, y = make(out=tmp_path), [0.3, np.nan, 9.0, 1.0]
    for value in y:
        learner.update(pd.Series({"sales": value}))
    learner.close()
    logged, table = scalars(tmp_path), learner.posterior.to_pandas()
    assert_logged(logged, "3_observations/sales/observed", y)
    assert_logged(
        logged, "3_observations/sales/predicted_q95", table.sales_predicted_q95.where(table.sales_pit.notna())
    )
    assert_logged(logged, "4_states/x1/q05", table.x1_q05)
    assert_logged(logged, "2_model_fit/pit/sales", table.sales_pit)
    assert_logged(logged, "2_model_fit/coverage", [1, 1, 1 / 2, (1 + (0.05 < table.sales_pit[4] < 0.95)) / 3])
    bands = [band for group in charts(tmp_path).values() for chart in group for band in chart.margin.series]
    assert len(bands) == 3 and all({band.value, band.lower, band.upper} < set(logged) for band in bands)


def test_the_posteriors_own_accuracy_comes_first_and_the_proposal_is_labelled(make, tmp_path):
    posterior = make(Regimes(), out=tmp_path).fit(series(3))
    logged = scalars(tmp_path)
    assert logged[min(logged)] == logged["accuracy/path_ess"] == [(3, pytest.approx(posterior.paths.ess))]
    assert "proposal" in events(tmp_path).SummaryMetadata("accuracy/parameter_hellinger").display_name
    assert_logged(logged, "4_states/high_p1/mean", posterior.to_pandas().high_p1)


def test_a_panel_has_charts_for_its_first_series_whatever_their_lengths(make, tmp_path):
    data = {
        label: series(length, seed) for seed, (label, length) in enumerate(zip("abcde", (1, 3, 2, 3, 3), strict=True))
    }
    posterior = make(out=tmp_path).fit(as_panel(data))
    logged = scalars(tmp_path)
    for label in "abcd":
        table = posterior[label].to_pandas()
        assert_logged(logged, f"3_observations/{label}/y1/observed", data[label])
        assert_logged(logged, f"3_observations/{label}/y1/predicted_q05", table.y1_predicted_q05)
        assert_logged(logged, f"4_states/{label}/x1/mean", table.x1_mean)
    assert not [tag for tag in logged if "/e/" in tag]


class Wide(StateSpaceModel):
    def initial(self, p):
        return Normal(torch.zeros(30), 1.0)

    def transition(self, x, p, step):
        return Normal(x, 1.0)

    def observation(self, x, p, step):
        return Normal(x.repeat(1, 2), 1.0)


def test_a_wide_model_has_a_bounded_number_of_charts(make, tmp_path):
    learner = make(Wide(), out=tmp_path)
    learner.update(np.zeros(60))
    learner.close()
    groups = charts(tmp_path)
    assert len(groups["Observations"]) == len(groups["States"]) == MOST_CHARTS
    assert sum(tag.startswith(("3_observations/", "4_states/")) for tag in scalars(tmp_path)) == 2 * 3 * MOST_CHARTS


def test_a_stream_is_warned_once_soon_after_its_noise_triples_and_loses_nothing(make, tmp_path):
    y = series(100)
    y[60:] += np.random.default_rng(0).normal(0, 2.0, 40)
    learner, warned = make(Level(), parameters={"noise": 0.7}, out=tmp_path), []
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "model fit: the one-step bands were too narrow")
        for value in y:
            try:
                learner.update(value)
            except UserWarning:
                warned.append(learner.t)
    learner.close()
    assert len(warned) == 1 and 60 < warned[0] < 90 and learner.t == 100
    assert [event.step for event in events(tmp_path).Tensors("model_fit")] == warned
    verdict = learner.posterior.verdict
    assert verdict.reliable and any("too narrow" in note for note in verdict.notes)
