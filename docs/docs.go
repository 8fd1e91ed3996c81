// Package docs holds the pages of the manual that the program turns into man pages.
package docs

import _ "embed" // for the directive below

// Config is the reference of the config file, in Markdown.
//
//go:embed config.md
var Config string
