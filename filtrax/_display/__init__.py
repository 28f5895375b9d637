"""Progress bars, tables and the style of figures."""
