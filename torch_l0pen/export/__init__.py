"""Turning zeros into gains: a smaller file, a smaller model, a faster product."""
