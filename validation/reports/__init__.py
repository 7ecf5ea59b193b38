"""Every plot, page, table and template."""
