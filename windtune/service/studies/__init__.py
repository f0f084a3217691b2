"""All that touches Optuna's tables or its private names."""
