"""Connections, transactions, URLs, errors, and the tables, views and blobs of the database."""
