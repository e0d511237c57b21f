"""Tables, the manual's pages and the README's picture."""
