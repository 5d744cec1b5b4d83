"""The format of saved models: its schema, its JSON, and the migration from version 1."""
