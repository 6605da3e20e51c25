"""`report`: one self-contained page that compares models."""

import base64
import hashlib
import importlib.metadata
import importlib.resources
import logging
from pathlib import Path
from typing import Any

import jinja2

from input_pipeline import files
from input_pipeline.errors import InputError
from input_pipeline.files import StrPath
from input_pipeline.readers import SIMULATORS
from input_pipeline.store.reader import Store, Where
from input_pipeline.target_groups import STILL_M
from input_pipeline.tasks import Support
from mfjax.evaluation.adaptation import Adaptation
from mfjax.evaluation.moving_targets import MovingSelection
from mfjax.evaluation.scoring import describe_targets
from mfjax.reporting import animation, bars, cases, charts, groups
from mfjax.reporting.attention import attention_panels
from mfjax.reporting.compared_models import ComparedModel, Models, load_compared
from mfjax.reporting.evaluation_pass import CASE_MODES, EvaluationPass
from mfjax.reporting.pictures import house_style
from mfjax.reporting.verdict import verdict

logger = logging.getLogger(__name__)

PAGE = "index.html"
_MARK = b'<meta name="generator" content="mfjax report'


def report(
    models: Models,
    *,
    data: StrPath,
    split: str,
    out: StrPath,
    where: Where = None,
    adapt_steps: int = 0,
    support: Support | None = None,
    moving_only: bool = False,
    online: bool = False,
) -> Path:
    """Writes `out/index.html`, which compares models on a split, and returns its path.

    The page replaces an earlier report, and no other file. Where the data or the models cannot give
    a part, it says so. A model is marked †, and never called the best, if it reads the future, was
    trained on any of the scenes, sees more past than the benchmark allows, or has another horizon.

    The animation shows the scene with the most moving agents close together, chosen without a look
    at any model. It has up to 4 models, the 200 agents nearest the middle of a view of about 400 m,
    and 40 moments or as many as take 1,200 forecasts.

    Each model passes over the scenes once, and only totals and a sample of 500 targets are kept. So
    neither the page, which is about 1 MB, nor memory grows with the data, except that Waymo's mAP
    and Shifts' retention metrics keep a few numbers for each target. The page is tested in Chromium
    only, from 320 pixels wide.

    Args:
        models: Up to 12 runs, exports, physics models' names, or what `load` returned. A dict
            gives them labels. The others are compared with the first.
        where: `TAG=PATTERN` conditions that select the scenes.
        adapt_steps: Above 0, each trained model is also shown adapted, as `evaluate` adapts it.
        support: `history`, `agent`, `scene` or `domain`; by default as each was meta-trained.
        moving_only: Whether to leave out the targets that stand still at their present.
        online: Whether adapting models replay the scenes in time order, and keep what they learn.
    """
    page = check_destination(out)
    options, store = Adaptation(adapt_steps, support, online), Store(data)
    compared, scenes = load_compared(models, store, split, where, options)
    evaluation = EvaluationPass(compared, MovingSelection.of(scenes) if moving_only else scenes)
    logger.info("Drawing the report")
    with house_style():
        content = _figures(evaluation) | _pictures(evaluation)
    html = _render(
        **content,
        **_about(evaluation),
        where=[where] if isinstance(where, str) else where,
        adapt_steps=adapt_steps,
        set_aside=len(store.select(split, where)) - len(scenes),
    )
    with files.replacing(page, binary=True) as file:
        file.write(html.encode(errors="replace"))  # A folder's name need not be valid Unicode.
    return page


def check_destination(out: StrPath) -> Path:
    """Returns where the page goes, unless that would replace something other than a report."""
    folder = files.as_path(out)
    page = folder / PAGE
    if folder.is_file():
        raise InputError(f"{folder}: this is a file. Name a folder for the report's {PAGE}.")
    if page.is_file():
        with page.open("rb") as file:
            if _MARK in file.read(1024):
                return page
    if page.exists():
        raise InputError(f"{page}: it exists, and is not a report. Choose another folder.")
    return page


def _about(evaluation: EvaluationPass) -> dict[str, Any]:
    scenes, tallies = evaluation.scenes, {c: found.tally for c, found in evaluation.results.items()}
    return {
        "moving_only": False,
        **describe_targets(scenes),
        "still": max(tally.get("still", 0) for tally in tallies.values()),
        "targets": scenes.num_examples,
        "window": scenes.store.benchmark.window,
        "is_simulated": scenes.store.format in SIMULATORS,
        "map_layers": scenes.store.map_layers,
        "models": evaluation.models,
        "scored": evaluation.scored,
        "modes": {compared: tally["modes"] for compared, tally in tallies.items()},
        "skipped": min(tally["skipped"] for tally in tallies.values()),
        "shortened": max(tally["shortened"] for tally in tallies.values()),
        "place_tag": evaluation.grouping.tag,
        "sampled": evaluation.sample,
        "version": importlib.metadata.version("mfjax"),
    }


def _figures(evaluation: EvaluationPass) -> dict[str, Any]:
    first, *others = evaluation.models
    metrics, own_metrics = bars.metric_cards(evaluation)
    multimodal = [c for c in evaluation.scored if evaluation.results[c].tally["modes"] > 1]
    with_ellipses = [c for c in evaluation.scored if "coverage_95" in evaluation.results[c].tally]
    logs = {c: log for c in evaluation.models if (log := charts.training_log(c))}
    return {
        "verdict": verdict(evaluation),
        "metrics": metrics,
        "own_metrics": own_metrics,
        "by_group": bars.group_cards(evaluation),
        "changes": bars.change_cards(evaluation, ((other, first) for other in others)),
        "adapted_changes": bars.change_cards(
            evaluation, ((c, c.before) for c in others if c.before)
        ),
        "breakdowns": bars.breakdown_cards(evaluation),
        "against_k": charts.against_k(evaluation),
        "against_time": charts.against_time(evaluation),
        "multimodal": multimodal,
        "reliability": charts.reliability(evaluation, multimodal),
        "likeliest": bars.likeliest_mode_card(evaluation, multimodal),
        "with_ellipses": with_ellipses,
        "coverage": charts.coverage(evaluation, with_ellipses),
        "regions": bars.region_cards(evaluation),
        "logged": list(logs),
        "training": charts.training(logs),
    }


def _pictures(evaluation: EvaluationPass) -> dict[str, Any]:
    plain = [compared for compared in evaluation.models if not compared.before]

    def standing(compared: ComparedModel) -> tuple[bool, bool, float]:
        """Puts trained models first, and then those with the least error."""
        totals, model = evaluation.results[compared].totals, compared.forecaster
        error_m = totals.mean("min_ade_5").value if compared in evaluation.scored else 0
        return model.reads_future, not model.trained, error_m

    plain.sort(key=standing)
    animated = [c for c in plain if not c.forecaster.reads_future][: animation.MAX_MODELS] or plain
    scene, window = (
        evaluation.scenes[evaluation.liveliest],
        evaluation.scenes.store.benchmark.window,
    )
    return {
        "galleries": {c: cases.gallery(evaluation, c) for c in plain if c in evaluation.scored},
        "attention": {c: panels for c in plain if (panels := attention_panels(evaluation, c))},
        "adaptation": {
            c: cases.before_and_after(evaluation, c) for c in evaluation.scored if c.before
        },
        "animation": animation.animate(scene, window, animated[: animation.MAX_MODELS]),
    }


def _render(**content: Any) -> str:
    folder = importlib.resources.files("mfjax.reporting") / "page"
    style, script = ((folder / name).read_text("utf-8") for name in ("style.css", "script.js"))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mfjax.reporting", "page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    html = environment.get_template("index.html").render(
        **content,
        style=style,
        script=script,
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        case_modes=CASE_MODES,
        case_metric=bars.title_of(f"min_ade_{CASE_MODES}"),
        min_scenes=bars.MIN_SCENES,
        min_modes_in_bin=charts.MIN_MODES_IN_BIN,
        animated_models=animation.MAX_MODELS,
        animated_modes=animation.MAX_MODES,
        still_m=STILL_M,
        manoeuvre_limits=(groups.STANDING_M, groups.TURN_DEG, groups.U_TURN_DEG),
    )
    return html.lstrip()
