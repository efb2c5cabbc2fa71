"""The manual as a site: python -m sphinx -W -c docs . build/site

The source is the whole clone, so that a relative link means the same here as on a forge.
"""

import pathlib
import sys

import jaxreg

sys.path.insert(0, str(pathlib.Path(__file__).with_name("_site")))

project = "jaxreg"
release = jaxreg.__version__
root_doc = "docs/index"
include_patterns = ["README.md", "docs", "docs/*.md", "docs/api", "docs/api/*.rst"]
include_patterns += ["notebooks", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx_copybutton", "site_pages", "site_reference"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks hold their outputs, and a test runs them
nb_merge_streams = True

smartquotes_action = "D"  # dashes only: "auto" in a docstring is something to type
autodoc_typehints = "none"
napoleon_numpy_docstring = False
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style"), ("Result", "params_style")]
toc_object_entries_show_parents = "hide"

templates_path = ["_site"]
html_additional_pages = {"index": "redirect.html"}
html_theme = "sphinx_book_theme"
html_title = "jaxreg"
html_static_path = ["_site/static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_domain_indices = False
html_use_index = False
html_show_copyright = False
html_theme_options = {
    "footer_content_items": [],
    "home_page_in_toc": True,
    "navbar_persistent": [],
    "use_download_button": False,
    "use_fullscreen_button": False,
}
copybutton_exclude = ".linenos, .gp, .go"
