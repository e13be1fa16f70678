"""The example networks as the peers hold them, and pyAgrum's exact inference. Peers are imported on use."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bench.cases import Case, bif_file, example_file
from cslw_fast.measuring import Values


def for_bnlearn(example: str | Path) -> Any:
    import pybnlearn

    return pybnlearn.read_bif(str(bif_file(example)))


def gaussian_for_bnlearn(example: str | Path) -> Any:
    import pybnlearn

    cpds = json.loads(example_file(example).read_text("utf-8"))["cpds"]
    structure = "".join(f"[{name}|{':'.join(cpd['parents'])}]" for name, cpd in cpds.items())
    laws = {
        name: {
            "coef": {key: value for key, (value,) in cpd["coefficients"].items()},
            "sd": cpd["variance"][0] ** 0.5,
        }
        for name, cpd in cpds.items()
    }
    return pybnlearn.custom_fit(pybnlearn.model2network(structure.replace("|]", "]")), laws)


def for_pgmpy(example: str | Path) -> Any:
    from pgmpy.readwrite import BIFReader

    return BIFReader(str(bif_file(example))).get_model()


def gaussian_for_pgmpy(example: str | Path) -> Any:
    from pgmpy.models import LinearGaussianBayesianNetwork

    return LinearGaussianBayesianNetwork.load(str(example_file(example)))


def for_agrum(example: str | Path) -> Any:
    import pyagrum

    pyagrum.setNumberOfThreads(1)
    return pyagrum.loadBN(str(bif_file(example)))


def read_agrum(engine: Any, targets: Iterable[str]) -> Values:
    posteriors = {target: engine.posterior(target) for target in targets}
    return {
        target: dict(zip(posterior.variable(0).labels(), posterior.tolist(), strict=True))
        for target, posterior in posteriors.items()
    }


class AgrumExact:
    """`LazyPropagation`, told its targets so that it can prune the network."""

    def __init__(self, case: Case) -> None:
        self._model, self._targets = for_agrum(case.source), case.targets
        self._kept = self._new_engine()
        self._observed: set[str] = set()

    def anew(self, evidence: Mapping[str, str]) -> Values:
        """As a plain loop does: an engine for each query."""
        engine = self._new_engine()
        engine.setEvidence(evidence)
        return read_agrum(engine, self._targets)

    def reused(self, evidence: Mapping[str, str]) -> Values:
        """One engine, which keeps its junction tree while the same variables are observed."""
        if evidence.keys() == self._observed:
            self._kept.updateEvidence(evidence)
        else:
            self._kept.setEvidence(evidence)
            self._observed = set(evidence)
        return read_agrum(self._kept, self._targets)

    def _new_engine(self) -> Any:
        import pyagrum

        engine = pyagrum.LazyPropagation(self._model)
        for target in self._targets:
            engine.addTarget(target)
        return engine
