"""Root finding and implicit derivatives. Nothing here knows any economics."""
