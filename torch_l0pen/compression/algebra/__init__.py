"""The arithmetic of `compress`, on plain matrices. Nothing here touches a model."""
