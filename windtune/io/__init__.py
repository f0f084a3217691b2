"""From a file as somebody saved it to a `Table` of stamps and numbers.

`reader` takes each file through these steps, and `fleet` does so for many series:

1. `formats` cuts it into `Cells`, with the header's names. `grids` samples NetCDF and GRIB.
2. `interpreting` makes a table of them, with `times`, `values`, `matrix` and `weather_runs`.
3. `joining` joins the files, and `long_form` picks the series.

What the first reading guesses goes into a `ReadingPlan`, which later files follow.
"""

from windtune.io.fleet import read_fleet
from windtune.io.plan import ReadingPlan
from windtune.io.reader import read
from windtune.io.table import Table

__all__ = ["ReadingPlan", "Table", "read", "read_fleet"]
