"""`Auto`: the method, the rules that it steers by, and its planning."""
