"""How Sphinx builds the manual. index.md orders its pages."""

project = html_title = "hpc_enkbf"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.mermaid"]
html_theme = "furo"
html_show_copyright = False

# Pages are plain Markdown, with the anchors and diagrams of a git host.
myst_heading_anchors = 4
myst_fence_as_directive = ["mermaid"]

default_role = "code"  # so that `name` in a docstring reads as it does in a page
autoclass_content = "both"
autodoc_member_order = "groupwise"
autodoc_preserve_defaults = True
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
suppress_warnings = ["ref.python"]  # a word in a docstring that names members of two classes
