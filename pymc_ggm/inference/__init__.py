"""Estimation: SAEM, enumeration and chains that size their own effort."""
