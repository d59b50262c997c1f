"""What the user is shown: the report, the convergence study, tables and bars."""
