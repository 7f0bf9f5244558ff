"""`compress`: a finished model made small or sparse from unlabelled inputs. Private."""
