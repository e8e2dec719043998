"""The one reader of users' tables: counts, shocks and matrices."""
