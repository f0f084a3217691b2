"""Puts figures where the dashboard shows them."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from windtune.service.database.connection import Database

if TYPE_CHECKING:
    from optuna.storages import RDBStorage
    from plotly.graph_objects import Figure


def publish_figures(db: Database, studies: Iterable[str], figures: Mapping[str, Figure]) -> None:
    """Save the figures, by their titles, on each of these studies that still exists."""
    import optuna
    from optuna_dashboard import save_plotly_graph_object

    names = list(studies)

    def save(storage: RDBStorage) -> None:
        for name in names:
            with contextlib.suppress(KeyError):  # Optuna's word for a study that is not there
                study = optuna.Study(name, storage, optuna.samplers.RandomSampler())
                for title, figure in figures.items():
                    save_plotly_graph_object(study, figure, graph_object_id=f"windtune-{title}")

    if figures:
        db.with_optuna(save)
