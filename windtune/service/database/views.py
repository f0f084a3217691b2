"""Moved to service/studies."""

from windtune.service.studies.views import VIEWS as VIEWS
