"""Networks from tables, MATPOWER cases and pandapower JSON."""
