"""Between forecasts in the world, and the drafts and revisions of `SiteAttention`."""

import dataclasses

import numpy as np

from input_pipeline.benchmark import Window
from input_pipeline.geometry import as_complex
from input_pipeline.sites.sightings import TICK_S, Targets
from mfjax.data.forecast import SceneForecast
from mfjax.layers.site_attention import Draft, Revision, scale_terms, shift_terms

_LEAST_PROBABILITY, _FINE_HZ = 1e-12, 10


def draft_of(forecast: SceneForecast, targets: Targets) -> Draft:
    """The forecast has a step at each tick, probabilities and covariances."""
    assert forecast.probabilities is not None and forecast.covariance_m2 is not None
    every, back = round(TICK_S * forecast.rate_hz), targets.direction.conj()[:, None]
    paths_m = as_complex(forecast.xy_m)[..., every - 1 :: every] - targets.origin_m[:, None, None]
    last_m2 = forecast.covariance_m2[:, :, -1]
    return Draft(
        xy_m=as_float_pairs(paths_m * back[..., None]),
        logits=np.log(forecast.probabilities + _LEAST_PROBABILITY, dtype=np.float32),
        deviation_m=np.sqrt(last_m2[..., 0, 0] + last_m2[..., 1, 1], dtype=np.float32),
        past_m=as_float_pairs(targets.past_m * back),
        classes=targets.classes,
        has_map=np.full(len(back), bool(forecast.scene.road_map.layers)),
    )


def revised(forecast: SceneForecast, targets: Targets, revision: Revision) -> SceneForecast:
    assert forecast.probabilities is not None and forecast.covariance_m2 is not None
    count, modes, steps, _ = forecast.xy_m.shape
    times_s = np.arange(1, steps + 1) / forecast.rate_hz
    shift_m = revision.shift_m[:, :, 0] + 1j * revision.shift_m[:, :, 1]
    shift_m *= targets.direction[:, None, None]
    shift_m = shift_m.reshape(count * modes, -1) @ shift_terms(times_s)
    scale = np.exp(2 * revision.log_scale.reshape(-1, 2) @ scale_terms(times_s))
    odds = forecast.probabilities * np.exp(np.asarray(revision.logits, np.float64))
    covariance_m2 = forecast.covariance_m2.reshape(-1, 4) * scale.reshape(-1, 1)
    return dataclasses.replace(
        forecast,
        xy_m=forecast.xy_m + shift_m.view(np.float32).reshape(forecast.xy_m.shape),
        probabilities=odds / odds.sum(axis=1, keepdims=True),
        covariance_m2=covariance_m2.reshape(forecast.covariance_m2.shape),
    )


def rate_to_revise(output: Window) -> float:
    """Returns a rate with a step at each tick, from which the output's steps can be taken."""
    return output.rate_hz if (output.rate_hz * TICK_S).is_integer() else _FINE_HZ


def at_steps_of(output: Window, forecast: SceneForecast) -> SceneForecast:
    """Joins the steps by straight lines, from the present on."""
    if forecast.fits(output):
        return forecast
    assert forecast.covariance_m2 is not None
    places = (output.future_times_s * forecast.rate_hz).round(6)
    after = np.ceil(places).astype(int) - 1
    back = (after + 1 - places)[:, None]

    def between(values: np.ndarray) -> np.ndarray:
        flat = values.reshape(*values.shape[:3], -1)
        later, earlier = flat[:, :, after], flat[:, :, after - 1] * (after > 0)[:, None]
        return (later + back * (earlier - later)).reshape(*later.shape[:3], *values.shape[3:])

    now_m = forecast.scene.tracks.xy_m[*forecast.scene.targets.T][:, None, None]
    return dataclasses.replace(
        forecast,
        rate_hz=output.rate_hz,
        xy_m=now_m + between(forecast.xy_m - now_m),
        covariance_m2=between(forecast.covariance_m2),
    )


def likeliest_first(forecast: SceneForecast) -> SceneForecast:
    assert forecast.probabilities is not None
    order = np.arange(len(forecast.xy_m))[:, None], (-forecast.probabilities).argsort(kind="stable")
    by_mode = ("xy_m", "modes", "probabilities", "covariance_m2")
    return dataclasses.replace(forecast, **{name: vars(forecast)[name][order] for name in by_mode})


def as_float_pairs(points: np.ndarray) -> np.ndarray:
    return points.astype(np.complex64)[..., None].view(np.float32)
