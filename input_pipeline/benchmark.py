"""The time windows that a data set is scored on."""

import dataclasses

import numpy as np

from input_pipeline.errors import InputError, require_non_negative, require_positive

MAX_STEPS = 1000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Window:
    """How much past a model sees, and how much future it forecasts."""

    history_s: float
    future_s: float
    rate_hz: float

    def __post_init__(self) -> None:
        require_positive(self, "future_s", "rate_hz")
        require_non_negative(self, "history_s")
        for name in ("history_s", "future_s"):
            steps = getattr(self, name) * self.rate_hz
            if steps > MAX_STEPS or abs(steps - round(steps)) > 1e-6:
                raise InputError(
                    f"{name} is {steps:g} steps at {self.rate_hz:g} Hz. "
                    f"Choose a whole number of steps, {MAX_STEPS} at most."
                )

    @property
    def history_steps(self) -> int:
        """The number of observed steps, the present included."""
        return round(self.history_s * self.rate_hz) + 1

    @property
    def future_steps(self) -> int:
        """The number of steps that are forecast."""
        return round(self.future_s * self.rate_hz)

    @property
    def history_times_s(self) -> np.ndarray:
        """The observed steps' times, which end at 0."""
        return np.arange(1 - self.history_steps, 1) / self.rate_hz

    @property
    def future_times_s(self) -> np.ndarray:
        """The forecast steps' times after the present."""
        return np.arange(1, self.future_steps + 1) / self.rate_hz


@dataclasses.dataclass(frozen=True, kw_only=True)
class Benchmark:
    name: str
    window: Window


NUSCENES = Benchmark(name="nuscenes", window=Window(history_s=2.0, future_s=6.0, rate_hz=2.0))
SIMULATED = dataclasses.replace(NUSCENES, name="simulated")
SUMO_WORLDS = Benchmark(
    name="sumo-worlds", window=Window(history_s=2.0, future_s=6.0, rate_hz=10.0)
)
ARGOVERSE_1 = Benchmark(name="argoverse1", window=Window(history_s=1.9, future_s=3.0, rate_hz=10.0))
ARGOVERSE_2 = Benchmark(name="argoverse2", window=Window(history_s=4.9, future_s=6.0, rate_hz=10.0))
COMMONROAD = Benchmark(name="commonroad", window=Window(history_s=2.0, future_s=3.0, rate_hz=10.0))
SHIFTS = Benchmark(name="shifts", window=Window(history_s=4.8, future_s=5.0, rate_hz=5.0))
LYFT = Benchmark(name="lyft", window=Window(history_s=1.0, future_s=5.0, rate_hz=10.0))
WAYMO = Benchmark(name="waymo", window=Window(history_s=1.0, future_s=8.0, rate_hz=10.0))
INTERACTION = Benchmark(
    name="interaction", window=Window(history_s=0.9, future_s=3.0, rate_hz=10.0)
)
ETH_UCY = Benchmark(name="eth-ucy", window=Window(history_s=2.8, future_s=4.8, rate_hz=2.5))
BENCHMARKS = {
    benchmark.name: benchmark
    for benchmark in (
        *(NUSCENES, SIMULATED, ARGOVERSE_1, ARGOVERSE_2, COMMONROAD, SHIFTS, LYFT),
        *(WAYMO, INTERACTION, ETH_UCY),
    )
}
