"""Sphinx's settings for the book. Nothing in it comes from another host."""

from recon_kit import __version__

project = html_title = "recon-kit"
release = __version__
extensions = ["myst_nb", "sphinx_copybutton", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
extensions += ["recon_kit.course.book.maths", "recon_kit.course.book.search"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_merge_streams = True
autodoc_typehints = "none"  # NumPy's types for arrays fill several lines each
autodoc_member_order = "bysource"
highlight_language = "python"

html_theme = "sphinx_book_theme"
html_theme_options = {
    "use_download_button": False,
    "use_fullscreen_button": False,
    "home_page_in_toc": True,
    "footer_content_items": [],
    "navbar_persistent": [],  # the side bar has the search already
    "search_bar_text": "Search the book",
}
html_context = {"default_mode": "light"}  # the figures have a white background
html_copy_source = html_show_copyright = html_use_index = html_domain_indices = False
templates_path, html_static_path = ["templates"], ["static"]
html_additional_pages = {"search": "search.html"}
html_css_files, html_js_files = ["book.css"], ["book.js", "search.js"]
html_math_renderer = "svg"
