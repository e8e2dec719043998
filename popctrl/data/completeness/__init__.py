"""The completeness of counts that are still filling, as their reports come in late.

`of_records.with_completeness` is the entry point. It takes the completeness as it is given, or has `chain_ladder` learn
it from the table's versions, at the exact `ages` of the newest counts.

The values of the records stay as the table has them. A fit predicts the part of a count that is in, and a filter
divides the count by that part.
"""
