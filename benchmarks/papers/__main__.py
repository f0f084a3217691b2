"""Check the papers' claims."""

import importlib

from benchmarks.common import arguments
from benchmarks.papers.runs import Paper
from windtune.recipes import recipe_titles

papers = [name for name in recipe_titles() if not name.startswith("gefcom")]
parser = arguments(__doc__)
parser.add_argument("--only", nargs="+", choices=papers, default=papers)
args = parser.parse_args()
for name in args.only:
    print(f"\n# {name}", flush=True)
    importlib.import_module(f"benchmarks.papers.{name}").check(
        Paper(name, args.data.absolute(), args.out)
    )
