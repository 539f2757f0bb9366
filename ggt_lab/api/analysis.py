"""`ggt_lab.decode` and `ggt_lab.bounds`."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ggt_lab.assay.base import BaseAssay
from ggt_lab.assay.models import Assay, tabulated
from ggt_lab.base import limits
from ggt_lab.base.errors import check_chance, check_count
from ggt_lab.base.files import read_bytes
from ggt_lab.base.plugins import exists
from ggt_lab.bench.cts import with_cts_read
from ggt_lab.protocol.document import Document, parse_document, plain, read_document
from ggt_lab.protocol.validation import validate

if TYPE_CHECKING:
    from ggt_lab.bench.samples import Samples
    from ggt_lab.inference.calls import Calls

AnyAssay = str | os.PathLike[str] | Mapping[str, Any] | BaseAssay | Callable[[int, int], float]


def load_assay(spec: AnyAssay, name: str = "assay") -> BaseAssay:
    """A mapping, inline YAML, a model's name, or a file that holds the mapping alone or under `assay`."""
    if isinstance(spec, BaseAssay):
        return spec
    if not isinstance(spec, str | os.PathLike):
        document = Document(plain(spec), name)
    elif isinstance(spec, str) and ("{" in spec or ": " in spec):
        document = parse_document(spec, name)
    elif isinstance(spec, str) and not Path(spec).exists() and exists("assay", spec):
        document = Document(spec, name)
    elif isinstance(spec, str) and spec.isalpha() and not Path(spec).exists():
        document = parse_document(f"model: {spec}", name)
    else:
        document = read_document(Path(spec))
    if isinstance(document.data, dict) and "assay" in document.data:
        document = document.within("assay")
    folder = document.folder
    return with_cts_read(validate(Assay, document), lambda file: (read_bytes(folder / file), str(folder / file)))


def decode(
    design: Any,
    results: str | os.PathLike[str] | Sequence[Any],
    assay: AnyAssay,
    *,
    positives: int | None = None,
    prevalence: float | None = None,
    decoder: Any = "posterior",
    error: float = 0.01,
) -> dict[str, Any]:
    """Decode an experiment that was designed elsewhere, and return what `ggt-lab decode --json` holds.

    Args:
        design: A design file, or a 0/1 matrix [pools, samples], whose samples are then S1, S2, ...
        results: A readout file, or for each pool True, False, None (a failed well) or its Ct or signal. Where the
            assay reads neither, 0 and 1 will do.
        assay: As in a protocol.
        positives: The count, where it is known.
        prevalence: What was expected: a hint.
        decoder: As in a screen.
        error: The allowed chance of a wrong list.
    """
    from ggt_lab.campaign import decode as decoding
    from ggt_lab.results.notices import of_a_guess, of_scopes
    from ggt_lab.results.result import scope_keys, target_keys

    check_count("positives", positives, 1, limits.SAMPLES)
    check_chance("prevalence", prevalence)
    check_chance("error", error)
    model = load_assay(assay)
    experiment = decoding.read_experiment(design, results, model)
    samples = experiment.samples
    calls = decoding.decode(experiment, model, plain(decoder), positives, prevalence, error)
    found: dict[str, Any] = {
        "status": "done" if calls.settled else "inconclusive",
        "positives": samples.ids(calls.positives.tolist()),
        "undetermined": samples.ids(calls.undetermined.tolist()),
        "unsure_positives": samples.ids(calls.unsure(error).tolist()),
        "confidence": calls.confidence,
        "confidence_basis": calls.basis,
        "probabilities": _by_id(calls, samples),
        "count_probabilities": None if calls.counts is None else calls.counts.tolist(),
        "suspect_pools": list(calls.suspects),
        "warnings": [*of_a_guess(calls), *calls.warnings, *of_scopes(calls, samples)],
        **scope_keys(calls, samples),
        **target_keys(calls, calls.targets or {}, samples, error),
    }
    for name, own in (calls.targets or {}).items():
        found["targets"][name]["probabilities"] = _by_id(own, samples)
    return found


def _by_id(calls: "Calls", samples: "Samples") -> dict[str, float] | None:
    if calls.probabilities is None:
        return None
    return dict(zip(samples.ids(range(samples.count)), calls.probabilities.tolist(), strict=True))


def bounds(samples: int, positives: int, assay: AnyAssay, error: float = 0.01) -> dict[str, Any]:
    """The paper's guarantee and its lower bounds, as `ggt-lab bounds --json` holds them.

    Args:
        samples: The paper's n.
        positives: The paper's d.
        assay: As in a protocol.
        error: The allowed chance of a wrong list.
    """
    from ggt_lab.theory import bounds as theory

    check_count("samples", samples, 2, limits.SAMPLES)
    check_count("positives", positives, 1, limits.BOUNDED_POSITIVES)
    check_chance("error", error)
    samples, positives = int(samples), int(positives)
    model = tabulated(load_assay(assay), samples)
    given = {"assay": model.model_dump(mode="json"), "samples": samples, "positives": positives, "error": error}
    return given | asdict(theory.bounds(model, samples, positives, error))
