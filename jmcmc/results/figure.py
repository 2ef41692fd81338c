"""A figure that a notebook shows exactly once, with or without pyplot."""

import io
import sys
from typing import Any

from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """IPython can show a plain ``Figure`` only after pyplot has set up its backend."""

    was_shown = False

    def _repr_png_(self) -> bytes:
        png = io.BytesIO()
        self.savefig(png, format="png")
        return png.getvalue()

    def _ipython_display_(self) -> None:
        self.was_shown = True
        forms = {"image/png": self._repr_png_(), "text/plain": repr(self)}
        sys.modules["IPython.display"].display(forms, raw=True)

    def shown_after_cell(self) -> "NotebookFigure":
        """In a notebook, show it when the cell ends, unless the cell itself has."""
        shell: Any = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()

        def show() -> None:
            shell.events.unregister("post_execute", show)
            if not self.was_shown:
                self._ipython_display_()

        if hasattr(shell, "kernel"):
            shell.events.register("post_execute", show)
        return self
