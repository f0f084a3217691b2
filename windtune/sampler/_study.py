"""The only calls to Optuna's private storage. A sampler writes to its own trial and no other."""

from typing import Any

from optuna.study import Study
from optuna.trial import FrozenTrial

_RECORD = "windtune:move"


def identity(study: Study) -> tuple[Any, int, str]:
    return study._storage, study._study_id, study.study_name


def all_trials(study: Study) -> list[FrozenTrial]:
    """Every trial as it is now; under Hyperband, ``study.get_trials`` shows only one bracket."""
    return study._storage.get_all_trials(study._study_id, deepcopy=False)


def read_record(trial: FrozenTrial) -> dict[str, Any]:
    """What the sampler noted when it proposed this trial. It is empty for another's trial."""
    return trial.system_attrs.get(_RECORD, {})


def write_record(study: Study, trial: FrozenTrial, record: dict[str, Any]) -> None:
    study._storage.set_trial_system_attr(trial._trial_id, _RECORD, record)


def label(study: Study, trial: FrozenTrial, **attributes: Any) -> None:
    """Set user attributes, which the dashboard and the report show."""
    for key, value in attributes.items():
        study._storage.set_trial_user_attr(trial._trial_id, key, value)
