import csv
import sqlite3
from pathlib import Path

import pandas as pd
import pytest

import windtune
from tests.support.processes import objective

pytestmark = pytest.mark.xdist_group("views")
NAME = "=1+1'; DROP TABLE trials;-- <script>"
VOLATILE = ["seconds", "started", "finished", "created"]


@pytest.fixture(scope="module")
def both(postgres, tmp_path_factory):
    folder = tmp_path_factory.mktemp("views")
    urls = [f"sqlite:///{folder}/views.db", postgres.new_database()]
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(Path(__file__).parents[2])
        for url in urls:
            search = {"samplers": "ga,tpe", "trials": 10}
            windtune.run(
                objective=objective("varied"),
                name=NAME,
                direction="maximize",
                search=search,
                storage=url,
                workers=1,
                out=folder,
            )
    return urls, folder


@pytest.mark.parametrize(
    "view", ["experiments", "studies", "trials", "params", "metrics", "best_so_far"]
)
def test_both_databases_give_the_same_answers(both, view):
    lite, postgres = (
        windtune.query(view, NAME, storage=url).drop(columns=VOLATILE, errors="ignore")
        for url in both[0]
    )
    assert len(lite)
    pd.testing.assert_frame_equal(lite, postgres)


def test_the_views_agree_with_optuna(both):
    import optuna

    url = both[0][0]
    trials = optuna.load_study(study_name=f"{NAME}/ga/0", storage=url).trials
    ours = windtune.trials(NAME, storage=url).query("sampler == 'ga'")
    labels = {"None": "null", "True": "true", "[8, 8]": "[8,8]"}
    assert ours["param_size"].tolist() == [
        labels.get(str(t.params["size"]), t.params["size"]) for t in trials
    ]
    assert ours["metric_mae"].tolist() == [n / 2 for n in range(10)]
    complete = pd.Series([t.value if t.state.name == "COMPLETE" else -1e9 for t in trials])
    sql = "SELECT best_value FROM windtune_best_so_far WHERE sampler = 'ga' ORDER BY number"
    assert (
        pd.read_sql(sql, sqlite3.connect(both[1] / "views.db"))["best_value"].tolist()
        == complete.cummax().tolist()
    )


def test_no_cell_of_the_csv_is_a_formula(both):
    cells = [cell for row in csv.reader((both[1] / "trials.csv").open()) for cell in row]
    assert f"'{NAME}" in cells
    assert not [cell for cell in cells if cell.startswith(("=", "+", "@"))]
