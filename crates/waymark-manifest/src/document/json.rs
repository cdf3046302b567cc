//! Strict JSON, except that it reads on past a trailing comma.

use jsonc_parser::{Scanner, ScannerOptions, tokens::Token};

use super::bounds::{Budget, Fatal, MAX_NESTING, too_deep};
use crate::{
    node::{Member, Node, Position, Value},
    quote,
};

struct Parser<'a> {
    scanner: Scanner<'a>,
    text: &'a str,
    /// The offset and position of the last token.
    offset: usize,
    at: Position,
    budget: Budget,
    trailing_commas: Vec<Position>,
}

/// The root, and where the trailing commas are.
pub(super) fn parse(text: &str, budget: Budget) -> Result<(Node, Vec<Position>), Fatal> {
    let strict = ScannerOptions {
        allow_single_quoted_strings: false,
        allow_hexadecimal_numbers: false,
        allow_unary_plus_numbers: false,
        allow_bare_decimal_point_numbers: false,
        allow_non_finite_numbers: false,
        allow_extended_string_escapes: false,
    };
    let mut parser = Parser {
        scanner: Scanner::new(text, &strict),
        text,
        offset: 0,
        at: Position { line: 1, column: 1 },
        budget,
        trailing_commas: Vec::new(),
    };
    let first = parser.next()?;
    let root = parser.value(first, 0)?;
    match parser.next()? {
        None => Ok((root, parser.trailing_commas)),
        other => Err(parser.unexpected(other, "nothing after the JSON value")),
    }
}

impl<'a> Parser<'a> {
    fn next(&mut self) -> Result<Option<Token<'a>>, Fatal> {
        let token = self.scanner.scan();
        let start = match &token {
            Ok(Some(_)) => self.scanner.token_start(),
            Ok(None) => self.text.len(),
            Err(error) => error.range().start,
        };
        for character in self.text.get(self.offset..start).unwrap_or_default().chars() {
            self.at = if character == '\n' {
                Position { line: self.at.line + 1, column: 1 }
            } else {
                Position { column: self.at.column + 1, ..self.at }
            };
        }
        self.offset = start;
        let written = self.text.get(start..self.scanner.token_end()).unwrap_or_default();
        match token {
            Ok(Some(Token::String(_))) if written.bytes().any(|byte| byte < b' ') => Err((
                self.at,
                "not JSON: this string lacks its closing quote, or has a raw line break or tab"
                    .to_owned(),
            )),
            Ok(token) => Ok(token),
            Err(error) => Err((self.at, format!("not JSON: {}", error.kind()))),
        }
    }

    fn value(&mut self, token: Option<Token<'a>>, depth: usize) -> Result<Node, Fatal> {
        let at = self.at;
        self.budget.spend(0, at)?;
        let value = match token {
            Some(Token::OpenBrace | Token::OpenBracket) if depth == MAX_NESTING => {
                return Err(too_deep(at));
            }
            Some(Token::OpenBrace) => Value::Map(
                self.sequence(&Token::CloseBrace, |parser, token| parser.member(token, depth + 1))?
                    .into(),
            ),
            Some(Token::OpenBracket) => Value::List(
                self.sequence(&Token::CloseBracket, |parser, token| {
                    parser.value(token, depth + 1)
                })?
                .into(),
            ),
            Some(Token::String(text)) => Value::Text(text.into()),
            Some(Token::Number(text)) => Value::Number(text.into()),
            Some(Token::Boolean(flag)) => Value::Bool(flag),
            Some(Token::Null) => Value::Null,
            other => return Err(self.unexpected(other, "a value")),
        };
        Ok(Node { at, value })
    }

    fn member(&mut self, token: Option<Token<'a>>, depth: usize) -> Result<Member, Fatal> {
        let Some(Token::String(key)) = token else {
            return Err(self.unexpected(token, "a key in double quotes"));
        };
        let at = self.at;
        let colon = self.next()?;
        if colon != Some(Token::Colon) {
            return Err(self.unexpected(colon, "a colon"));
        }
        let first = self.next()?;
        Ok(Member { key: key.into(), at, value: self.value(first, depth)? })
    }

    fn sequence<T>(
        &mut self,
        close: &Token<'a>,
        read: impl Fn(&mut Self, Option<Token<'a>>) -> Result<T, Fatal>,
    ) -> Result<Vec<T>, Fatal> {
        let mut items = Vec::new();
        let mut comma = None;
        loop {
            let token = self.next()?;
            if token.as_ref() == Some(close) {
                self.trailing_commas.extend(comma);
                return Ok(items);
            }
            items.push(read(self, token)?);
            match self.next()? {
                Some(Token::Comma) => comma = Some(self.at),
                Some(token) if token == *close => return Ok(items),
                other => {
                    return Err(self.unexpected(other, &format!("a comma or {}", close.as_str())));
                }
            }
        }
    }

    fn unexpected(&self, found: Option<Token<'_>>, expected: &str) -> Fatal {
        let found = match found {
            None => "the end of the file".to_owned(),
            Some(Token::CommentLine(_) | Token::CommentBlock(_)) => "a comment".to_owned(),
            Some(Token::String(_)) => "a string".to_owned(),
            Some(Token::Number(_)) => "a number".to_owned(),
            Some(Token::Word(_)) => "a word with no quotes".to_owned(),
            Some(token) => quote(token.as_str()),
        };
        (self.at, format!("not JSON: expected {expected}, and found {found}"))
    }
}
