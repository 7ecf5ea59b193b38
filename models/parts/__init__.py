"""The model's four parts: dynamics, activity, observation and noise."""
