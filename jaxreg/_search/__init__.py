"""The three searches over λ, and the guard against a blow-up. None of them knows a rule.

| Search | For | A value costs |
| --- | --- | --- |
| `table` | a spectrum | one row of a matrix product |
| `warm` | any solver | a solve, started from the last one |
| `refine` | a projection that can grow | a `table` search on the small problem |
"""
