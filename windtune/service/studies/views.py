"""The documented SQL views. Columns may be added to them, but never changed or removed."""

from windtune.service.database.views import VIEWS as VIEWS
