"""Tests of bsjax."""
