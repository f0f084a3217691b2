"""What architecture.md says that only one place knows."""

import ast
import re
from pathlib import Path

from optuna.storages._rdb.models import BaseModel

import windtune

SOURCE = Path(windtune.__file__).parent
OPTUNAS_TABLES = "|".join(BaseModel.metadata.tables)
SQL_ON_THEM = re.compile(rf"\b(FROM|JOIN|INTO|UPDATE|TABLE)\s+({OPTUNAS_TABLES})\b")
PRIVATE_NAMES = {"_storage", "_study_id", "_trial_id", "_thread_local", "_stop_flag"}


def nodes_outside(*places):
    for file in sorted(SOURCE.rglob("*.py")):
        name = file.relative_to(SOURCE).as_posix()
        if not name.startswith(places):
            for node in ast.walk(ast.parse(file.read_bytes())):
                yield name, node


def test_only_the_studies_package_has_sql_on_optunas_tables():
    found = {
        name
        for name, node in nodes_outside("service/studies/", "upgrade/")
        if isinstance(node, ast.Constant) and SQL_ON_THEM.search(str(node.value))
    }
    assert found == set()


def test_only_the_studies_package_and_one_module_of_the_samplers_use_optunas_private_names():
    """The samplers also work without the service, so they cannot use its package."""
    found = set()
    for name, node in nodes_outside("service/studies/", "sampler/_study.py"):
        if isinstance(node, ast.Attribute) and node.attr in PRIVATE_NAMES:
            if ast.unparse(node.value) != "self":
                found.add(name)
        elif isinstance(node, ast.ImportFrom) and "optuna.storages._" in str(node.module):
            found.add(name)
    assert found == set()


def test_only_the_catalog_parses_a_stored_definition():
    found = {
        name
        for name, node in nodes_outside("service/database/catalog.py", "upgrade/")
        if isinstance(node, ast.Attribute) and node.attr == "definition"
    }
    assert found == set()
