title: Nonignorable
author: the nonignorable developers
copyright: "2026"
only_build_toc_files: true
exclude_patterns: [_build, _site, .venv, .*_cache, lib, data, docs, tests, benchmarks, tools, results]
execute:
  execute_notebooks: cache
  timeout: 900
  stderr_output: error
bibtex_bibfiles: [book/references.bib]
parse:
  myst_enable_extensions: [colon_fence, deflist, dollarmath]
html:
  extra_footer: Text and figures under CC BY 4.0; code under the MIT licence.
sphinx:
  extra_extensions: [sphinx.ext.autodoc, sphinx.ext.napoleon, sphinx_exercise, sphinx-mathjax-offline]
  local_extensions: {bookhooks: book/_ext}
  recursive_update: true
  config:
    bibtex_reference_style: author_year
    bibtex_default_style: plain
    autodoc_typehints: none
    autodoc_member_order: bysource
    napoleon_use_param: false
    napoleon_use_rtype: false
    nb_merge_streams: true
    nb_execution_show_tb: true
    math_numfig: false
    html_context: {default_mode: auto}
    templates_path: [book/_templates]
    html_js_files: [in-site.js, switcher.js, reading.js, excerpts.js, search.js, slider.js]
    html_favicon: book/_static/icon.svg
    html_sidebars: {"**": [navbar-logo, book-version, search-button-field, sbt-sidebar-nav]}
    html_static_path: [book/_static]
    html_css_files: [book.css]
    html_theme_options:
      navbar_persistent: []
      footer_content_items: [book-commit, copyright, extra-footer]
