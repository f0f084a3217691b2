"""Where the studies of an experiment are cut, so that all samplers have spent the same budget.

The view ``windtune_repeats`` and the report both run this one query.
"""

from typing import Literal

Axis = Literal["trials", "seconds"]
"""The kind of budget that is held equal."""

_STUDY = "experiment, sampler, repeat"


def compared_studies(study_seconds: str, *, by: Axis | None = None, where: str = "1 = 1") -> str:
    """A SELECT statement with a row for each study that is compared.

    Each study is cut where the one that has come least far ends. Samplers and repeats that are
    less than half as far as the first are left out, so that a study which has just been added does
    not cut the others short.

    Args:
        study_seconds: SQL for an experiment's budget of time, which may read ``wt_catalog``'s
            columns. It is NULL if there is none.
        by: By default seconds if there is such a budget, and else trials.
        where: A condition on the column ``study``, which leaves the other studies out.

    Returns:
        Its columns are ``experiment``, ``sampler``, ``repeat`` and ``leaks``, and these:

        - ``amount``: The trials or the seconds that each study of the experiment is given.
        - ``trials``: How many of the study's trials ended within that.
        - ``best_value``: The best of them, or NULL if none is complete and feasible.
        - ``fresh``: 1 if every study's best trial has been trained again on fresh seeds.
        - ``value``: What is tested: the score on those seeds, or else ``best_value``.
        - ``test``: The score of the same trainings on the test period.
    """
    is_by_time = {None: "study_seconds IS NOT NULL", "trials": "1 = 0", "seconds": "1 = 1"}[by]
    return f"""WITH limits AS (
        SELECT name AS experiment, {study_seconds} AS study_seconds FROM wt_catalog
    ), steps AS (
        SELECT {_STUDY}, study, leaks, trials, COALESCE(seconds, 0) AS seconds, best_value
        FROM windtune_best_so_far WHERE {where}
    ), totals AS (
        SELECT steps.experiment, steps.sampler, steps.repeat, w.budget,
            MAX(trials) AS trials, MAX(seconds) AS seconds
        FROM steps JOIN wt_studies w ON w.name = steps.study
        GROUP BY steps.experiment, steps.sampler, steps.repeat, w.budget
    ), progress AS (
        -- A study that is over, such as a small grid, cuts no other short.
        SELECT {_STUDY}, study_seconds,
            CASE WHEN trials >= budget AND budget < MAX(budget) OVER (PARTITION BY experiment)
                THEN MAX(trials) OVER (PARTITION BY experiment, repeat)
                ELSE trials END AS trials_spent,
            CASE WHEN trials >= budget OR seconds > study_seconds
                THEN COALESCE(study_seconds, seconds)
                ELSE seconds END AS seconds_spent
        FROM totals JOIN limits USING (experiment)
    ), own_budget AS (
        SELECT *, CASE WHEN study_seconds IS NULL THEN trials_spent ELSE seconds_spent END AS spent
        FROM progress
    ), by_sampler AS (
        SELECT *, MAX(spent) OVER (PARTITION BY experiment, sampler) AS samplers_most,
            MAX(spent) OVER (PARTITION BY experiment) AS most
        FROM own_budget
    ), by_repeat AS (
        -- The two ranks count the samplers, since a window cannot COUNT(DISTINCT).
        SELECT *, MIN(spent) OVER (PARTITION BY experiment, repeat) AS repeats_least,
            COUNT(*) OVER (PARTITION BY experiment, repeat) AS started,
            DENSE_RANK() OVER (PARTITION BY experiment ORDER BY sampler)
            + DENSE_RANK() OVER (PARTITION BY experiment ORDER BY sampler DESC) - 1 AS samplers
        FROM by_sampler WHERE 2 * samplers_most >= most
    ), whole_repeats AS (
        SELECT *, MAX(repeats_least) OVER (PARTITION BY experiment) AS furthest
        FROM by_repeat WHERE started = samplers
    ), compared AS (
        SELECT {_STUDY}, study_seconds,
            MIN(CASE WHEN {is_by_time} THEN seconds_spent ELSE trials_spent END)
            OVER (PARTITION BY experiment) AS amount
        FROM whole_repeats WHERE 2 * repeats_least >= furthest
    ), cut AS (
        SELECT {_STUDY}, leaks, amount, COUNT(CASE
            WHEN CASE WHEN {is_by_time} THEN seconds ELSE trials END <= amount THEN 1 END) AS trials
        FROM compared JOIN steps USING ({_STUDY})
        GROUP BY {_STUDY}, leaks, amount
    ), rescored AS (
        -- A fresh score is out of date once its study has found a better trial.
        SELECT {_STUDY}, cut.leaks, amount, trials, best_value, validation, test,
            MIN(CASE WHEN ABS(found - best_value) <= 1e-12 * ABS(best_value) THEN 1 ELSE 0 END)
            OVER (PARTITION BY experiment) AS fresh
        FROM cut LEFT JOIN steps USING ({_STUDY}, trials) LEFT JOIN wt_winners USING ({_STUDY})
    )
    SELECT {_STUDY}, leaks, amount, trials, best_value, fresh,
        CASE WHEN fresh = 1 THEN validation ELSE best_value END AS value,
        CASE WHEN fresh = 1 THEN test END AS test
    FROM rescored"""
