"""Tables, the manual's pages and their pictures."""
