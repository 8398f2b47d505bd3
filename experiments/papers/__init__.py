"""A module a paper. Its ITEMS make each table and figure."""
