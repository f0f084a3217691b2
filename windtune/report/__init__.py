"""Queries, statistics, figures and the page. All come from the database, without TensorFlow."""
