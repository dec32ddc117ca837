"""python -m radiowl.workflow is the radiowl command."""

from .cli import main

if __name__ == "__main__":
    main()
