"""Answers to unicast DNS queries."""
