"""MLflow: writing runs, serving them, and keeping telemetry off."""
