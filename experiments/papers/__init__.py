"""Reproduce one paper in each module. Its ITEMS make each table and figure."""
