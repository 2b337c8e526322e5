"""`Trainer.test` and `Trainer.predict`, fixed parameters, and many series as tensors."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal, Uniform
from torch.utils.data import DataLoader, TensorDataset

from tests.neural.support import Linear, exact_log_evidence, gradient, log_likelihoods, make_trainer, series
from torchtt_ssm import SequentialLearner, as_panel, infer
from torchtt_ssm.neural import Evidence, HybridModule, windows


class Driven(Linear):
    def transition(self, x, p, step):
        return Normal(self.slope * x + step.covariates[0] + step.dt + 3 * math.sin(step.t), 0.7)


class Twofold(Linear):
    def prior(self):
        return {"q": Uniform(0.4, 1.0), "r": Uniform(0.1, 1.0)}

    def observation(self, x, p, step):
        return Normal(self.gains * x, p.r)


def tensors(count=3, steps=4):
    y = torch.stack([series(steps, seed) for seed in range(count)])
    return y, torch.linspace(-1, 1, count * steps).view(count, steps, 1)


def test_the_test_score_counts_each_observed_row_of_each_loader_once(device):
    model, one, other = Linear(), series(6), series(3, seed=1)
    one[2] = math.nan
    loaders = [DataLoader(windows([one, other, other]), 2), DataLoader(other[None])]
    found = make_trainer(device).test(HybridModule(model), loaders, verbose=False)[0]
    first, second = (exact_log_evidence(model, y).item() for y in (one, other))
    assert found["test/log_evidence/dataloader_idx_0"] == pytest.approx((first + 2 * second) / 11)
    assert found["test/log_evidence/dataloader_idx_1"] == pytest.approx(second / 3)
    errors = torch.cat([part.error for part in make_trainer(device).predict(HybridModule(model), loaders[0])])
    assert found["test/error/dataloader_idx_0"] == pytest.approx(errors.norm().item() / 11)
    assert found["test/reliable/dataloader_idx_0"] == 1


@pytest.mark.parametrize("dated", [False, True])
def test_predicted_windows_keep_their_burn_in_steps_and_stamps(device, dated):
    y, u, ahead = pd.DataFrame(series(12).numpy()), np.linspace(-1, 1, 12), {"covariates": np.zeros(2)}
    y = y.set_axis(pd.bdate_range("2024-01-01", periods=12)) if dated else y
    whole = infer(Driven(), {"a": y}, covariates=u, device=device)
    loader = DataLoader(windows({"a": y}, 4, burn_in=6, covariates=u), 2)
    parts = make_trainer(device).predict(HybridModule(Driven()), loader)
    assert [part.series for part in parts] == [("a:1-4", "a:5-8"), ("a:9-12",)]
    found, wanted = pd.concat([part.to_pandas() for part in parts]), whole.to_pandas()
    columns = ["t", "log_score", "x1_mean", "x1_sd"]
    pd.testing.assert_frame_equal(found[columns], wanted[columns], atol=0.01)
    found, wanted = (part.to_pandas(part.forecast(2, **ahead)) for part in (parts[1], whole))
    pd.testing.assert_frame_equal(found[["t", "x1_mean"]], wanted[["t", "x1_mean"]], atol=0.2)


def test_each_series_is_averaged_over_the_prior_or_the_posterior(device):
    model, y = Linear(0.9, uncertain=True), 2 * series(6)
    module, trainer = HybridModule(model, pooled=True), make_trainer(device)
    with pytest.warns(UserWarning, match=r"pooled \['q'\].*module.posterior"):
        found = trainer.test(module, DataLoader(y[None]), verbose=False)[0]
    assert 0 < found["test/error"] < 0.25 / 6
    assert found["test/log_evidence"] == pytest.approx(
        exact_log_evidence(model, y).item() / 6, abs=3 * found["test/error"]
    )

    calm = series(30, seed=1) / 4
    module.posterior = SequentialLearner(model, progress=False, device=device).fit(calm)
    wanted = (log_likelihoods(model, calm).log_softmax(0) + log_likelihoods(model, y)).logsumexp(0).item()
    assert wanted < exact_log_evidence(model, y) - 1.5
    assert trainer.predict(module, DataLoader(y[None]))[0].log_evidence.item() == pytest.approx(wanted, abs=0.5)
    module.posterior = {"q": 0.5}
    with pytest.raises(TypeError, match="parameters="):
        trainer.predict(module, DataLoader(y[None]))


@pytest.mark.parametrize("many", [False, True])
def test_evidence_with_fixed_parameters_is_that_of_the_smaller_model(device, many):
    y = series(8)
    for values, smaller in (({"r": 0.5}, Linear(uncertain=True)), ({"q": 0.7, "r": torch.tensor(0.5)}, Linear())):
        model, exact = Twofold(uncertain=True).to(device), exact_log_evidence(smaller, y)
        found = Evidence(model, [y] if many else y, parameters=values, seed=0, samples=2000, target_ess=0.99).estimate()
        assert found.item() == pytest.approx(exact.item(), abs=0.2)
        wanted = gradient(exact, smaller)
        assert (gradient(found, model).cpu() - wanted).norm() < 0.15 * wanted.norm()


def test_fixed_parameters_hold_in_every_stage_and_survive_a_checkpoint(device):
    y, trainer = series(6), make_trainer(device, max_epochs=1)
    values = {"q": np.float64(0.7), "r": torch.tensor(0.5)}
    fixed = HybridModule(Twofold(uncertain=True), parameters=values, updates=np.int64(2))
    trainer.fit(fixed, DataLoader(y[None]))
    trainer.save_checkpoint("last.ckpt")
    smaller = Linear()
    make_trainer(device, max_epochs=1).fit(HybridModule(smaller, updates=2), DataLoader(y[None]))
    torch.testing.assert_close(fixed.model.state_dict(), smaller.state_dict())

    exact = exact_log_evidence(smaller, y).item() / 6
    loaded = HybridModule.load_from_checkpoint("last.ckpt", model=Twofold(uncertain=True), weights_only=True)
    found = trainer.validate(loaded, DataLoader(y[None]), verbose=False)[0]
    assert found["val/log_evidence"] == pytest.approx(exact, abs=1e-4)
    found = trainer.test(HybridModule(Twofold(uncertain=True)), DataLoader(y[None]), "last.ckpt", verbose=False)[0]
    assert found["test/log_evidence"] == pytest.approx(exact)
    freed = HybridModule.load_from_checkpoint("last.ckpt", model=Twofold(uncertain=True), parameters={})
    assert trainer.predict(freed, DataLoader(y[None]))[0].error.item() > 0


@pytest.mark.parametrize(("values", "cause"), [({"qq": 0.5}, "'qq'"), ({"q": 3.0}, "'q'")])
def test_a_bad_fixed_parameter_is_named(values, cause):
    with pytest.raises(ValueError, match=cause):
        HybridModule(Linear(uncertain=True), parameters=values)
    with pytest.raises(ValueError, match=cause):
        Evidence(Linear(uncertain=True), series(3), parameters=values)


def test_every_form_of_many_series_gives_the_same_evidence(device):
    model, (y, u) = Driven().to(device), tensors()
    wanted = Evidence(model, list(y), covariates=list(u), seed=0).estimate()
    batch = next(iter(DataLoader(TensorDataset(y, u), 3)))
    for data, covariates in ((y.to(device), u.to(device)), (y.numpy(), u), (TensorDataset(y, u), None), (batch, None)):
        assert Evidence(model, data, covariates=covariates, seed=0).estimate() == wanted
        assert Evidence(model, windows(data, covariates=covariates), seed=0).estimate() == wanted
    assert [(part.label, part.start) for part in windows(y[:2], 2)] == [("1", 0), ("1", 2), ("2", 0), ("2", 2)]
    assert len(windows(y[0])) == len(windows(list(y[0]))) == 1


def test_a_loader_of_tensors_serves_every_stage_as_one_of_windows_does(device):
    (y, u), found = tensors(), []
    times = torch.arange(12.0).view(3, 4) ** 1.2
    for data in (TensorDataset(y, u, times), windows(list(y), covariates=list(u), times=list(times))):
        module, trainer, loader = (
            HybridModule(Driven(), updates=2),
            make_trainer(device, max_epochs=1),
            DataLoader(data, 2),
        )
        trainer.fit(module, loader, loader)
        scores = [stage(module, loader, verbose=False) for stage in (trainer.validate, trainer.test)]
        found.append([module.state_dict(), scores, [part.filtered.mean for part in trainer.predict(module, loader)]])
    torch.testing.assert_close(*found, rtol=0, atol=0)
    wanted = infer(module.model, y, covariates=u, times=times, device=device).filtered.mean
    torch.testing.assert_close(torch.cat(found[0][2]), wanted.cpu())


def test_a_loader_of_one_series_rows_is_refused(device):
    with pytest.raises(TypeError, match=r"\(B, T, n\).*got \[\(4, 1\)\]"):
        make_trainer(device).predict(HybridModule(Linear()), DataLoader(TensorDataset(torch.zeros(4, 1)), 4))


def test_panels_and_the_learner_take_tensors_with_their_covariates(device):
    y, u = tensors()
    wanted = infer(Driven(), dict(enumerate(y)), covariates=dict(enumerate(u))).log_evidence.sum().item()
    for data, covariates in ((y, u), (TensorDataset(y, u), None)):
        panel = as_panel(data, covariates=covariates)
        assert list(panel) == ["1", "2", "3"]
        assert np.array_equal(panel["2"].values, y[1]) and np.array_equal(panel["2"].covariates, u[1])
        posterior = SequentialLearner(Driven(), progress=False, device=device).fit(data, covariates=covariates)
        assert posterior.log_evidence == pytest.approx(wanted, abs=1e-6)
