"""Pilots and payloads that come apart: senders are found in the payload, and named by its code."""
